select rider_id, name, count(*) as rides, sum(minutes * per_minute) as amount
from {{ ref('stg_rides') }}
join {{ ref('rider_rates') }} using (rider_id)
group by rider_id, name

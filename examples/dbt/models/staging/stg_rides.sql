select id as ride_id, rider_id, date_diff('minute', started_at, ended_at) as minutes
from {{ ref('raw_rides') }}

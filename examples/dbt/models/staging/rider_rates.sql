{{ config(materialized='ephemeral') }}

select riders.id as rider_id, riders.name, tariffs.per_minute
from {{ ref('raw_riders') }} as riders
join {{ ref('raw_tariffs') }} as tariffs using (plan)

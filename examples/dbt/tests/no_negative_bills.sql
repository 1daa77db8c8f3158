select name from {{ ref('bills') }} where amount < 0

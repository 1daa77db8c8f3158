models:
  - name: stg_rides
    columns:
      - name: ride_id
        data_tests: [unique, not_null]
  - name: bills
    columns:
      - name: rider_id
        data_tests: [unique]

# The person-year panel of Kline, Saggio and Sølvsten (2020), appendix 1.1, from the Veneto Workers History.
#
# It expects one row for each job and year, with the columns
#   worker_id, firm_id, year, age, female, public (1 in the public sector), days, and earnings in real euros.

data:
  path: spells.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_wage: ln(earnings / days)
    # Derived columns come first, so this counts all jobs and not only the dominant one.
    jobs: count(*) over (partition by worker_id, year)
  where: year between 1984 and 2001 and age between 18 and 64
  main_job: earnings   # the dominant job
  # This sees dominant jobs only, so lag() is last year's dominant job.
  drop_workers_where: >-
    days = 0
    or earnings / days < 5
    or (abs(log_wage - lag(log_wage) over (partition by worker_id order by year)) > 1
        and year - lag(year) over (partition by worker_id order by year) = 1)
    or public = 1
    or jobs > 10
    or female is null

controls:
  categorical: [year]

sample:
  selection: worker   # their leave-one-out connected set

errors:
  cluster: observation

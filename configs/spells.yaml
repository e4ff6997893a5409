# From a Stata file of spells to the tables and checks of a paper: akmboot run configs/spells.yaml
# register.yaml does the same from yearly files with top-coded wages. Paths are relative to this file.

data:
  path: ../sample_data/spells.dta
  worker: persnr
  firm: betnr
  period: year
  spells: {start: begepi, end: endepi, until: 2019-12-31, where: teilzeit == 0 & tentgelt > 0}
  derive:
    age: year - gebjahr
    job_days: sum(days) over (partition by persnr, betnr, year)
    job_pay: sum(days * tentgelt) over (partition by persnr, betnr, year)
    log_wage: ln(job_pay / job_days)
  outcome: log_wage
  where: inrange(age, 20, 60)
  main_job: job_pay

controls:
  categorical: [year]
  polynomial:
    - {column: age, degree: 3, flat_at: 40}

groups:
  gender: frau
  size: {from_sample: firm_size, quantiles: 5}

# The file labels its own columns. These are for what the config makes.
labels:
  columns: {log_wage: log daily wage, year: year, age: age, job_pay: annual pay}
  groups: {gender: gender}

inference: true
checks: true
report: {title: A simulated register}

output:
  dir: results_spells
  effects: results_effects
  stata: true

# From a register's own files to the tables and checks of a paper: akmboot run configs/register.yaml
# The tutorial's second part goes through it. Paths are relative to this file.

data:
  path: ../sample_data/register/spells_{year}.dta
  rename: {entgelt: tentgelt}   # its name until 2014
  worker: persnr
  firm: betnr
  period: year
  spells: {start: begepi, end: endepi, until: 2019-12-31, where: teilzeit == 0 & tentgelt > 0}
  join:
    - {path: ../sample_data/register/cpi.csv, by: [year]}
    - {path: ../sample_data/register/firms.dta, by: {betnr: firm_id}}
    - {path: ../sample_data/register/ceilings.csv, by: [year, east]}
  derive:
    age: year - gebjahr
    job_days: sum(days) over (partition by persnr, betnr, year)
    job_pay: sum(days * tentgelt) over (partition by persnr, betnr, year)
    log_wage: ln(job_pay / job_days / cpi)
    gap_to_ceiling: min(ceiling - tentgelt) over (partition by persnr, betnr, year)
  outcome: log_wage
  where: inrange(age, 20, 60)
  main_job: job_pay
  top_coded: {where: gap_to_ceiling < 1, by: [frau]}

controls:
  categorical: [year]
  polynomial:
    - {column: age, degree: 3, flat_at: 40}

groups:
  gender: frau
  region: east
  size: {from_sample: firm_size, quantiles: 5}

# The file labels its own columns. These are for what the config makes.
labels:
  columns: {log_wage: log real daily wage, year: year, age: age, job_pay: annual pay, gap_to_ceiling: distance to the ceiling}
  groups: {gender: gender, region: region}

inference: true
checks: true
report: {title: A simulated register}

output:
  dir: results_register
  effects: results_register_effects
  stata: true

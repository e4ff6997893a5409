data:
  path: ../../spells.dta
  worker: persnr
  firm: betnr
  period: year
  spells: {start: begepi, end: endepi, until: 31dec2019, where: teilzeit == 0}
  derive:
    age: year - gebjahr
    job_days: sum(days) over (partition by persnr, betnr, year)
    job_pay: sum(days * tentgelt) over (partition by persnr, betnr, year)
    log_wage: log(job_pay / job_days)
  outcome: log_wage
  where: inrange(age, 20, 60) & !missing(tentgelt) & begepi >= td(01jan2012) & inlist(frau, 'Men', 'Women')
  main_job: job_pay
controls: {categorical: [[frau, year]], polynomial: [{column: age, degree: 3, flat_at: 40, by: [frau]}]}
errors: {stayers: like_movers}
correction: {method: exact}
groups: {gender: frau, size: {from_sample: firm_size, quantiles: 2}}
inference: {draws: 32}
disclosure: {min_workers: 10, min_firms: 3, round_counts: 5}
compute: {threads: 1}
output: {stata: true, effects: effects}

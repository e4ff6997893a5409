# The labor market of Azkarate-Askasua and Zerecero (2022), appendix OA-1, with low mobility and heteroscedastic errors.
# They state the sizes. The spreads of the effects and errors are ours; docs/explanation/replication.md gives the reasons.
simulation:
  market: {workers: 5000, firms: 400, years: 7, min_years: 2, movers_per_firm: 3}
  effects: {worker_sd: 1.4, firm_sd: 1.4, correlation: 0.2}
  errors: {sd: 1, heteroscedasticity: 0.5}
sample: {selection: worker}
errors: {stayers: independent}

# A well-connected market with effects and errors of realistic size. Movers' errors have twice the stayers' variance.
simulation:
  market: {workers: 2400, firms: 200, years: 5, movers_per_firm: 8, firm_size_spread: 0.2}
  effects: {worker_sd: 0.3, firm_sd: 0.15, correlation: 0.25}
  errors: {sd: 0.15, heteroscedasticity: 0.9, mover_variance: 2}
correction: {draws: 96, leverage_draws: 96}
inference: {level: 0.95, draws: 96}

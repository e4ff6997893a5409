# Andrews et al. (2008), section 3.5: each firm sends its movers to the next one.
simulation:
  ring: {firms: 20, movers: 2}
  effects: {worker_sd: 0.5477, firm_sd: 0.5477, correlation: 0.2457}
  errors: {sd: 1}
errors: {estimator: homoscedastic}
correction: {method: exact}
montecarlo: {redraw: errors}

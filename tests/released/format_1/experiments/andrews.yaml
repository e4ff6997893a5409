# Andrews et al. (2008), section 4. The number of firms and the spread of their sizes are ours.
simulation:
  andrews: {firms: 800, firm_size_spread: 1.25, mean_size: 10, years: 5, move_probability: 0.1}
  effects: {worker_sd: 0.5477, firm_sd: 0.5477, correlation: 0.2457}
  errors: {sd: 1}
errors: {estimator: homoscedastic}
# They compute the trace exactly. These draws estimate it without bias, and add little to its spread.
correction: {draws: 32}

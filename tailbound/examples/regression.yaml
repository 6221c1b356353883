# Tail regression: a linear fit that makes its worst errors small
#
# deliveries.csv holds 400 simulated delivery rounds. Least squares would weigh every round; this
# fit minimises the mean of the largest 20% of absolute errors. The columns need no scaling.
name: regression
variables:
  slope: {like: features}  # with no bounds, a variable is free
  intercept: {}
scenarios:
  file: deliveries.csv
random:
  minutes: {column: minutes}
  features: {columns: all}  # every other numeric column
minimize: cvar(abs(minutes - features @ slope - intercept), 0.8)
options:
  relative_tolerance: 1e-4

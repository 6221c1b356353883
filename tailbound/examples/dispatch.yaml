# Wind-aware dispatch: the cheapest schedule that keeps lines within their ratings
#
# Three buses form a triangle of like lines. Coal stands at North, gas at East, and a peaker beside
# the 900 MW load at City. Wind farms at North and East are forecast to give 120 and 80 MW, and
# wind.csv holds 1,000 simulated errors of that forecast, in MW.
name: dispatch
variables:
  schedule:  # MW, if the forecast is right
    size: 3
    labels: [coal, gas, peaker]
    lower: 0
    upper: [500, 350, 300]
    sum: 700  # the load less the forecast wind
  share:  # the part of the forecast error that each plant makes up
    size: 3
    labels: [coal, gas, peaker]
    lower: 0
    sum: 1
data:
  linear_cost: [20, 35, 70]
  quadratic_cost: [0.01, 0.02, 0.05]
  capacity: [500, 350, 300]
  sites: [[1, 0, 0], [0, 1, 0]]  # the plants at North, and at East
  forecast: [120, 80]
  rating: [150, 420, 400]  # North to East, North to City, East to City
  shift:  # the flow on each line for 1 MW sent to City from North, and from East
    - [0.33333333, -0.33333333]
    - [0.66666667, 0.33333333]
    - [0.33333333, 0.66666667]
scenarios:
  file: wind.csv
random:
  error: {columns: [north, east]}
define:
  output: schedule - share * sum(error)
  flow: shift @ (sites @ output + forecast + error)
minimize: mean(linear_cost @ output + quadratic_cost @ square(output))
subject_to:  # on a vector, cvar gives one constraint for each line or plant
  forward: cvar(flow, 0.95) <= rating
  backward: cvar(-flow, 0.95) <= rating
  ceiling: cvar(output, 0.95) <= capacity
  floor: cvar(-output, 0.95) <= 0
options:
  relative_tolerance: 1e-4

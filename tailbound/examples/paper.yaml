# The example of Madavan and Bose: one variable, a CVaR objective and a CVaR constraint
#
# The optimum is 0.4043, at x = -0.1929. As written, the adaptive method solves it. To take the
# paper's K* = 1,355,959,625 steps in each chain, set `method: planned`.
name: paper
variables:
  x: {lower: -0.5, upper: 0.5}
random:
  w: {distribution: beta, a: 2, b: 2, scale: 0.3333333333333333}  # names as in scipy.stats
minimize: cvar(0.5 * (x - w - 0.5)**2, 0.3)  # the mean of the worst 70% of outcomes
subject_to:
  cap: cvar(x + w, 0.2) <= 0
options:
  method: adaptive
  tolerance: 0.005  # absolute, for the objective and the constraint
  dual_bound: 2  # a bound on the constraint's multiplier, from which K* follows

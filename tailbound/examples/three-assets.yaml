# Three assets of Rockafellar and Uryasev: the least CVaR that meets a return target
#
# Monthly returns are jointly normal, so the answer is known in closed form: a CVaR of 0.1159.
# Tailbound uses that closed form, so it needs no samples and its certificate is exact.
name: three assets
variables:
  x: {size: 3, lower: 0, sum: 1, labels: [S&P 500, Bonds, Small caps]}
data:
  expected: [0.010111, 0.0043532, 0.0137058]
  target: 0.011
random:
  r:
    distribution: multivariate_normal  # for heavier tails: multivariate_t with loc, shape and df
    mean: [0.010111, 0.0043532, 0.0137058]
    cov:
      - [0.00324625, 0.00022983, 0.00420395]
      - [0.00022983, 0.00049937, 0.00019247]
      - [0.00420395, 0.00019247, 0.00764097]
minimize: cvar(-r @ x, 0.95)  # CVaR is taken of a loss, so the return changes sign
subject_to:
  return_target: expected @ x >= target
options:
  relative_tolerance: 0.005

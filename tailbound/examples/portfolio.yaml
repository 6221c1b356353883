# Portfolio: the best mean return under a limit on tail losses
#
# returns.csv holds 750 simulated daily returns of eight sector funds. Put your own table in its
# place: one row for each day or scenario, one column for each asset. Date columns are left out.
name: portfolio
variables:
  w: {like: r, lower: 0, upper: 0.4, sum: 1}  # long only, at most 40% in one fund, fully invested
data:
  limit: 0.02  # sweep this number to draw the efficient frontier
scenarios:
  file: returns.csv
random:
  r: {columns: all}
maximize: 252 * mean(r @ w)  # a year has about 252 trading days
subject_to:
  risk: cvar(-r @ w, 0.95) <= limit  # the mean loss on the worst 5% of days
options:
  relative_tolerance: 1e-4

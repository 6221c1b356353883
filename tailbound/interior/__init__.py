"""A primal-dual interior-point method that eliminates each scenario's variables."""

"""Close the gap on a finite set of scenarios: one loop, and the steps that propose to it."""

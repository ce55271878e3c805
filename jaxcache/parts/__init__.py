"""What policies, schedules, solvers and demand share: checked parameters, and a spelling."""

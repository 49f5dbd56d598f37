"""Running a step's jobs through the recipe's `$cmd`, and the jobs that several steps have in common."""

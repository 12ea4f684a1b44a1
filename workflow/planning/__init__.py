"""Before a run: the check of its inputs, its files, and what each job is given."""

# The functions of the rules that tell a run in slices, or one that subtracts a model, from any other.


def imaged_sets(wildcards):
    return each_set("subtracted" if plan(wildcards).options.image.subtract_model else "visibilities")(wildcards)


def sliced_sets(wildcards):
    return each_set("by_channel")(wildcards) if plan(wildcards).options.image.is_cube else imaged_sets(wildcards)


def imaged_slices(field, plan):
    """Finished results keep the shards that they were made from, though other cores would cut them otherwise."""
    ledger = PIPELINE.ledgers.get(field)
    if ledger and (records := ledger.shards_restored()):
        return records
    return [plan.files.slices_record(shard) for shard in shard_names(plan.shards)]


def or_slices(files_of):
    """For a target that stops short of the images. A slice goes through all its stages in one job."""
    return lambda field, plan: imaged_slices(field, plan) if plan.options.image.is_sliced else files_of(field, plan)


def fields_where(sliced):
    """A pattern for their names; empty if there are none."""
    names = [name for name, plan in PIPELINE.run.plans.items() if plan.options.image.is_sliced == sliced]
    return "|".join(re.escape(name) or NAME_PATTERN for name in names)


def slice_job(wildcards, input):
    return [sys.executable, "-P", "-m", "facetflow.workflow.slices.jobs"]

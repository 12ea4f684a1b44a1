# The named targets that stop short of a whole run.


rule visibilities:
    input:
        in_each_field(lambda _, plan: [plan.files.visibilities(ms) for ms in range(len(plan.found.sets))]),


rule weights:
    input:
        in_each_field(or_slices(lambda _, plan: plan.files.weights)),


rule facets:
    input:
        in_each_field(lambda _, plan: [plan.files.facets, plan.files.regions]),


rule jones:
    input:
        in_each_field(lambda _, plan: [plan.files.jones(ms) for ms in range(len(plan.found.sets))]),


rule psf:
    input:
        in_each_field(or_slices(lambda _, plan: all_psfs(plan))),


rule dirty:
    input:
        in_each_field(or_slices(lambda _, plan: plan.files.cube(0))),


rule model:
    input:
        in_each_field(or_slices(model_of)),


rule images:
    input:
        in_each_field(images_of),

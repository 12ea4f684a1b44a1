"""Jobs on other machines: how they find their run, and how they are sent to PBS, Grid Engine and LSF."""

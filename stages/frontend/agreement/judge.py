from streamrx.stages.frontend.branches.agreement import Agreement as Agreement  # MOVED

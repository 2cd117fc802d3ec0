from streamrx.timing.hardware_figures import hardware_figures as hardware_figures  # MOVED

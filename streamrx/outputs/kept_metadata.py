from streamrx.outputs.annotations import is_untouched as is_untouched  # MOVED

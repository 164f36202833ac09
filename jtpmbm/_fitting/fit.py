fitted=None

import os
_K={k:float(v) for k,v in (x.split("=") for x in os.environ.get("KK","").split(",") if x)}
def K(name, default): return _K.get(name, default)

name: operator
# {_target_: module.name, ...}, which must give a recon.operators.LinearMap.
operator: null

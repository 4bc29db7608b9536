"""The tensor family's rows in the table of methods: each a method, and its conductance function or None."""

from anisotile.methods.tensor import CoherenceEnhancing, EdgeEnhancing, Tensor

TENSOR_METHODS = [
    (Tensor(), "rational"),
    (Tensor(presmooth=0, integration=0.7, along=1), "exponential"),
    (Tensor(presmooth=0.7, integration=0.4, along=0.1), "tukey"),
    (EdgeEnhancing(), "weickert"),
    (EdgeEnhancing(presmooth=0.6, integration=0.5), "charbonnier"),
    (CoherenceEnhancing(integration=1.5, across=0.01), None),
]

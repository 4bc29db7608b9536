"""The diffusion methods. Nothing outside this package asks which method it has."""

from anisotile.methods.base import Method
from anisotile.methods.curvature import Curvature
from anisotile.methods.despike import Despike
from anisotile.methods.destripe import Destripe
from anisotile.methods.median import Median
from anisotile.methods.scalar import Heat, PeronaMalik, TotalVariation
from anisotile.methods.srad import Srad
from anisotile.methods.tensor import CoherenceEnhancing, EdgeEnhancing, Tensor
from anisotile.methods.trained import Trained

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Trained,
        Heat,
        PeronaMalik,
        TotalVariation,
        Curvature,
        Tensor,
        EdgeEnhancing,
        CoherenceEnhancing,
        Srad,
        Median,
        Despike,
        Destripe,
    )
}
DEFAULT_METHOD = PeronaMalik.name

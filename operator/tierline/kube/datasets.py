"""Which of a namespace's Datasets a command's argument means."""

from tierline.api.inputs import Input
from tierline.api.origin_names import OriginNames
from tierline.api.resources import Dataset
from tierline.kube.kinds import DATASET, Resources


async def datasets_of(kube: Resources, namespace: str, wanted: Input) -> list[str]:
    """Empty if the name is neither a Dataset's nor an origin's. A `ValueError` if it is not covered."""
    if await kube.get(DATASET, namespace, wanted.dataset):
        return [wanted.dataset]
    found = (Dataset.model_validate(one, extra="ignore") for one in await kube.find(DATASET, namespace))
    names = OriginNames.of({dataset.name: dataset.spec for dataset in found}, namespace)
    return [part.dataset for part in names.resolve(wanted)] if wanted.dataset in names else []

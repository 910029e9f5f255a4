"""A Dataset that changes while it has unflushed writes stays as they need it until they are flushed."""

from tierline.messages.config import DatasetConfig


def held_back(old: DatasetConfig, new: DatasetConfig | None) -> DatasetConfig | None:
    """What to publish in place of `new` while `old`'s pool has writes of it. None if `new` will do."""
    if not new or destination(new) != destination(old):
        return old.model_copy(update={"closing": True})
    if new.spec.burst_buffer_pool == old.spec.burst_buffer_pool and not new.problem:
        return None
    return new.with_access_of(old).model_copy(
        update={
            "spec": new.spec.model_copy(update={"burst_buffer_pool": old.spec.burst_buffer_pool}),
            "root": new.root or old.root,
            "closing": True,
        }
    )


def destination(dataset: DatasetConfig) -> str:
    """Where its writes belong. Records keep this, so it is also a disk format.

    It leaves out the endpoint: a store that has moved must be followed, or its writes could never be flushed.
    """
    s3, pvc = dataset.spec.origin.s3, dataset.spec.origin.pvc
    if s3:
        return f"s3://{s3.bucket}/{s3.prefix}"
    return f"pvc://{pvc.claim_name}/{pvc.sub_path}" if pvc else f"file://{dataset.root}"

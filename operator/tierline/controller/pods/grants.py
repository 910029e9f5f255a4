"""Which Datasets a pod may call by name, and where its buckets will not lead where its author expects."""

import re
from collections.abc import Collection, Iterator, Mapping

from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.api.inputs import DATASET_NAME, parse_inputs
from tierline.api.mounts import parse_mounts
from tierline.api.origin_names import same_server
from tierline.controller.pods.identity import Casting

MAX_DATASETS = 256


def parse_datasets(text: str) -> list[str]:
    """A `ValueError` refuses the pod."""
    entries = [entry for found in re.split("[,\n]", text) if (entry := found.strip())]
    if not 1 <= len(entries) <= MAX_DATASETS:
        raise ValueError(f"{names.DATASETS} must list 1 to {MAX_DATASETS} Datasets, not {len(entries)}")
    if bad := [entry for entry in entries if not DATASET_NAME.fullmatch(entry)]:
        raise ValueError(f'{names.DATASETS}: {bad[0][:80]!r} is no Dataset\'s name; list them as in "sales, scratch"')
    return entries


def granted_by(annotations: Mapping[str, str]) -> set[str]:
    """The buckets that the annotations name. Those that are an origin's grant nothing."""
    granted = set(parse_datasets(annotations[names.DATASETS]) if names.DATASETS in annotations else ())
    if names.MOUNT in annotations:
        granted |= {mount.bucket for mount in parse_mounts(annotations[names.MOUNT])}
    index = annotations.get(names.INDEX, "")
    inputs = parse_inputs(annotations.get(names.INPUTS, ""), int(index) if index.isdecimal() else 0)
    return granted | {one.dataset for one in inputs}


def ungranted(used: set[str], granted: set[str], datasets: Mapping[str, DatasetSpec]) -> list[str]:
    """The Datasets that a pod with an identity seems to mean, but will not get."""
    origins = {spec.origin.s3.bucket for spec in datasets.values() if spec.origin.s3}
    return sorted((used & {*datasets, names.SCRATCH_BUCKET}) - granted - origins)


def bucket_warnings(
    casting: Casting, annotations: Mapping[str, str], datasets: Mapping[str, DatasetSpec], namespace: str
) -> Iterator[str]:
    lead, granted = casting.lead, granted_by(annotations)
    used = granted.union(*(one.buckets for one in casting.served))
    if not lead.identity and not annotations.keys() & {names.DATASETS, names.MOUNT}:
        yield (
            "the pod's spec has no S3 credentials, so it reaches only Datasets; if it uses its node's role, or keys in"
            f" its code or image, annotate it {names.INJECT}: none"
        )
    if lead.identity and (missing := ungranted(used, granted, datasets)):
        yield f"s3://{missing[0]} is the pod's own bucket; if it means Tierline's, list it in {names.DATASETS}"
    yield from _hidden(datasets, granted if lead.identity else datasets)
    if lead.endpoint_is_known:
        origins = {name: spec.origin.s3 for name, spec in datasets.items() if spec.origin.s3}
        reached = {s3.bucket for s3 in origins.values() if same_server(lead.endpoint, s3.endpoint, namespace)}
        missed = {s3.bucket: name for name, s3 in origins.items() if s3.bucket not in reached}
        # Where the spec names no bucket that we know, the code does, and it can reach none of the Datasets.
        blind = lead.identity and not (reached or used & {*datasets, *missed})
        for bucket in sorted(missed)[:1] if blind else sorted((used - datasets.keys()) & missed.keys()):
            name = missed[bucket]
            theirs = f"{origins[name].endpoint}, that of the Dataset {name}"
            yield f"s3://{bucket} goes past the cache, since the pod's endpoint is not {theirs}"


def _hidden(datasets: Mapping[str, DatasetSpec], by_name: Collection[str]) -> Iterator[str]:
    """The only buckets known to exist are the Datasets' origins."""
    origins = [spec.origin.s3 for spec in datasets.values() if spec.origin.s3]
    partly_covered = {s3.bucket for s3 in origins} - {s3.bucket for s3 in origins if not s3.prefix}
    for name in sorted(partly_covered.intersection(datasets, by_name)):
        yield f"the Dataset {name} hides the bucket {name}, apart from what Datasets cover of it; rename the Dataset"

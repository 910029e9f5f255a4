"""Until the Datasets open a `RoutedStore` by that name."""

from tierline.slave.write.routed_store import RoutedStore as LocalCopyStore

__all__ = ["LocalCopyStore"]

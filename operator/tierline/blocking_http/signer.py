from tierline.s3.signer import Keys, Signer, canonical_path

__all__ = ["Keys", "Signer", "canonical_path"]

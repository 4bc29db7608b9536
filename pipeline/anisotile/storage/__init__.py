"""Files on disk, on the web and in buckets, as bytes."""

from anisotile.storage.remote import filesystem, is_remote, public_name

__all__ = ["filesystem", "is_remote", "public_name"]

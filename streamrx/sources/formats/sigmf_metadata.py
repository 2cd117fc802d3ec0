from streamrx.sources.formats.sigmf import annotations_in as annotations_in  # MOVED
from streamrx.sources.formats.sigmf import read_document as read_document  # MOVED

import gc
import signal


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Looking through the imported libraries for garbage again and again would slow every test."""
    gc.freeze()
    gc.set_threshold(20_000)

import re


def pytest_collection_modifyitems(config, items):
    """The tests that download, and need Wine, run only where `-m` names their marker."""
    if not re.search(r"\bkit\b", config.option.markexpr):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("kit")])
        items[:] = [item for item in items if not item.get_closest_marker("kit")]

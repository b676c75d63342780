import importlib.util


def pytest_ignore_collect(collection_path, config):
    """Two files need a device that a plain run lacks; `test_processes.py` gives them one."""
    plugins, on_gpu = config.pluginmanager, config.getoption("device").startswith("cuda")
    runs = {
        "test_kernels.py": plugins.has_plugin("tests.gpu.interpreter")
        or (on_gpu and importlib.util.find_spec("triton")),
        "test_resident.py": plugins.has_plugin("tests.gpu.simulator"),
    }
    return None if runs.get(collection_path.name, True) else True

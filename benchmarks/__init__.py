"""The benchmarks. As a package, this folder hides one of the same name that pyarrow 17 installs."""

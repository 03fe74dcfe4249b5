import importlib
import os
from unittest import mock

# scikit-learn 1.6 cannot import its estimator checks without this variable, where
# array-api-compat is installed. SciPy loads first, and so stays as users have it.
importlib.import_module("sklearn")
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    importlib.import_module("sklearn.utils.estimator_checks")

"""`python -P -m safemesh.launch.node BUNDLE`."""

import sys

from safemesh.launch.node.process import main

sys.exit(main())

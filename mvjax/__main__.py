"""`python -m mvjax`."""

import sys

from mvjax._cli import main

sys.exit(main())

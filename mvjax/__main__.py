"""`python -m mvjax`."""

import sys

from mvjax._commands.cli import main

sys.exit(main())

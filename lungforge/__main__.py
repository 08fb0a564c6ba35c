import sys

from lungforge.cli import main

sys.exit(main())

import sys

from hsiscale._cli import main

sys.exit(main())

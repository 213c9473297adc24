from gpujl.cli import main

raise SystemExit(main())

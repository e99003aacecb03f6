from tracer_service.cli.main import main

main()

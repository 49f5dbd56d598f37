from kaldi_ev.cli.main import main

main()

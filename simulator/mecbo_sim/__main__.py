from mecbo_sim._cli import main

main()

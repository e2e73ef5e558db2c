from fem_epi.cli import main

if __name__ == "__main__":
    main()

package config_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/peerd/peerd/config"
)

// The environment overrides the file, and Set, as a flag does, overrides both.
func ExampleLoad() {
	home, err := os.MkdirTemp("", "peerd")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(home) }()
	file := "name = 'web'\ntransport = 'tcp'\n[log]\nlevel = 'warn'\n"
	if err := os.WriteFile(filepath.Join(home, config.FileName), []byte(file), 0o600); err != nil {
		log.Fatal(err)
	}

	c, err := config.Load(home, []string{"PEERD_TRANSPORT=quic", "PEERD_LOG_LEVEL=error"})
	if err != nil {
		log.Fatal(err)
	}
	if err := c.Set("log.level", "debug"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Name, c.Transport, c.Log.Level, c.Validate())
	// Output: web quic debug <nil>
}

func ExampleConfig_Validate() {
	c := config.Default("/var/lib/peerd")
	c.Expander.Degree = 2
	c.PBFT.Votes = "shouted"
	fmt.Println(c.Validate())
	// Output:
	// expander: degree must be between 3 and 64, not 2
	// pbft.votes: unknown way to spread votes "shouted": choose coded or forward
}

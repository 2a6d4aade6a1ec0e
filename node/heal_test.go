package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

func eventually(t *testing.T, holds func() error) {
	t.Helper()
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		if err := holds(); err == nil {
			return
		} else if time.Since(began) > time.Minute {
			t.Fatal(err)
		}
	}
}

func start(t *testing.T, c config.Config) *node.Node {
	t.Helper()
	n, err := node.Start(c)
	check(t, err)
	t.Cleanup(func() { check(t, n.Close()) })
	return n
}

// pair starts a founder and one more member, and returns the founder and its settings.
func pair(t *testing.T, change func(*config.Config)) (founder, other *node.Node, c config.Config) {
	t.Helper()
	founder = alone(t, func(own *config.Config) { change(own); c = *own })
	token, err := founder.Invite(node.Invitation{})
	check(t, err)
	joining := config.Default(t.TempDir())
	joining.Listen, joining.Token = []string{"127.0.0.1:0"}, token
	other = start(t, joining)
	check(t, other.WaitReady(t.Context()))
	return founder, other, c
}

var large = bytes.Repeat([]byte("0123456789"), 20_000)

func sendLarge(t *testing.T, n *node.Node) (id string) {
	t.Helper()
	accepted, err := n.Broadcast(t.Context(), node.Options{}, large)
	check(t, err)
	return accepted.ID
}

func fetch(n *node.Node, id string) error {
	p, err := n.Payload(id)
	if err != nil {
		return err
	}
	return p.Copy(io.Discard)
}

func problems(n *node.Node) string { return strings.Join(n.Status().Problems, "\n") }

func TestAHandlerWaitsForADamagedPayload(t *testing.T) {
	// The first run holds the handler back until the payload has been deleted.
	script := `until [ -e go ]; do sleep 0.05; done; cat > part && mv part "got$PEERD_EVENT_SIZE"`
	founder, other, c := pair(t, func(c *config.Config) {
		c.Handlers = []config.Handler{{Name: "h", Event: config.OnDelivery, Command: []string{"sh", "-c", script}, Attempts: 1}}
	})
	_, err := other.Broadcast(t.Context(), node.Options{}, []byte("first"))
	check(t, err)
	id := sendLarge(t, other)
	eventually(t, func() error { return fetch(founder, id) })
	check(t, errors.Join(os.RemoveAll(filepath.Join(c.Home, "data", "payloads")), os.WriteFile(filepath.Join(c.Home, "go"), nil, 0o600)))
	var got []byte
	eventually(t, func() (err error) {
		got, err = os.ReadFile(filepath.Join(c.Home, fmt.Sprint("got", len(large))))
		return err
	})
	if !bytes.Equal(got, large) {
		t.Errorf("the handler got %d bytes", len(got))
	}
	eventually(t, func() error {
		if strings.Contains(problems(founder), "damaged") {
			return errors.New(problems(founder))
		}
		return nil
	})
}

func TestAFounderHealsThroughTheAddressesThatItRemembers(t *testing.T) {
	founder, other, c := pair(t, unchanged)
	id := sendLarge(t, other)
	eventually(t, func() error { return fetch(founder, id) })
	check(t, founder.Close())
	// On a new port each time, so that the other member cannot find it.
	founder = start(t, c)
	check(t, os.RemoveAll(filepath.Join(c.Home, "data", "db")))
	eventually(t, func() error {
		if !errors.Is(founder.Err(), node.ErrDamaged) {
			return fmt.Errorf("the node's error is %w", founder.Err())
		}
		return nil
	})
	check(t, founder.Close())
	founder = start(t, c)
	if !strings.Contains(problems(founder), "data.damaged") {
		t.Errorf("the problems are %q", problems(founder))
	}
	eventually(t, func() error { return fetch(founder, id) })
}

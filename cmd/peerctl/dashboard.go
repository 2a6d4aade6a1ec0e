package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/internal/daemon/dashboard"
)

func (a *app) dashboard() *cobra.Command {
	cmd := &cobra.Command{
		Use: "dashboard", Short: "Show the cluster, live, in a browser", Args: cobra.NoArgs,
		Long: "Show the cluster, live, in a browser, until interrupted. It listens on loopback only,\n" +
			"and prints a link that lets one tab in. Once that is used, it prints the next.",
	}
	noOpen := cmd.Flags().Bool("no-open", false, "only print the link")
	port := cmd.Flags().Uint16("port", 0, "listen on this `port`, for an SSH tunnel (default: any that is free)")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
		answers := a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
			_, err := client.Tags(ctx)
			return err
		})
		if err := answers(cmd, args); err != nil {
			return err
		}
		listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", *port))
		if err != nil {
			return err
		}
		announce := func(link string) { _ = a.show(map[string]string{"url": link}, func(t *table) { t.row(link) }) }
		gate := dashboard.NewGate(listener.Addr().String(), client, announce)
		notice("Each link below lets one browser tab in. Ctrl-C closes the dashboard.")
		if announce(gate.Link()); !*noOpen {
			go openBrowser(gate.Link())
		}
		server := &http.Server{Handler: gate, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
		context.AfterFunc(ctx, func() { _ = server.Close() })
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	return cmd
}

func openBrowser(link string) {
	opener := "xdg-open"
	if runtime.GOOS == "darwin" {
		opener = "open"
	}
	if err := exec.Command(opener, link).Run(); err != nil {
		notice("Could not start a browser (%v): open the link yourself.", err)
	}
}

//go:build browser

package e2e

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

// hostile would add an element, and set a mark, if it were ever parsed as HTML.
const hostile = `"><img id=injected src=x onerror="window.pwned=1"><script>pwned=1</script>`

// tab is a browser's tab on a member's dashboard.
type tab struct {
	t    *testing.T
	ctx  context.Context
	link string
}

func openDashboard(t *testing.T, c *cluster, name string) *tab {
	ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
	t.Cleanup(cancel)
	cmd := command(ctx, "peerctl", "--home", c.Home(name), "dashboard", "--no-open")
	stdout, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's end has killed it
	link, err := bufio.NewReader(stdout).ReadString('\n')
	check(t, err)
	// Root, as in a container, cannot have the sandbox. No name resolves, so the
	// browser reaches nothing but loopback.
	ctx, stop := chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.NoSandbox,
		chromedp.WSURLReadTimeout(patience), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := &tab{t, ctx, strings.TrimSpace(link)}
	b.do(chromedp.EmulateViewport(1440, 1060), chromedp.Navigate(b.link))
	return b
}

func (b *tab) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	check(b.t, chromedp.Do(b.ctx, actions...))
}

func evaluate[T any](b *tab, expression string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	check(b.t, err)
	return value
}

// await waits until a JavaScript expression is true.
func (b *tab) await(format string, args ...any) {
	b.t.Helper()
	expression := fmt.Sprintf(format, args...)
	eventually(b.t, func() error {
		holds := evaluate[bool](b, "Boolean("+expression+")")
		return expect(holds, "%s is false of\n%s", expression, evaluate[string](b, "document.body.innerText"))
	})
}

func (b *tab) awaitText(selector, text string) {
	b.t.Helper()
	b.await("document.querySelector(%q)?.textContent.includes(%q)", selector, text)
}

func (b *tab) awaitCount(selector string, want int) {
	b.t.Helper()
	b.await("document.querySelectorAll(%q).length === %d", selector, want)
}

// photograph saves the page in the directory PEERD_SCREENSHOTS, if that is set.
func (b *tab) photograph(name string) {
	if dir := os.Getenv("PEERD_SCREENSHOTS"); dir != "" {
		image, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		check(b.t, err)
		check(b.t, os.WriteFile(filepath.Join(dir, name+".png"), image, 0o644))
	}
}

func TestDashboardShowsEachOverlay(t *testing.T) {
	for overlay, settings := range map[string][]string{
		"expander": {"--set", "expander.degree=5", "--set", "expander.epsilon=1"},
		"debruijn": {"--set", "debruijn.min_members=2", "--set", "debruijn.max_members=4"},
	} {
		t.Run(overlay, func(t *testing.T) {
			const size = 14
			c := up(t, append([]string{"--nodes", fmt.Sprint(size), "--overlay", overlay}, settings...)...)
			for i, name := range c.Names {
				c.ctl(name, "tags", "zone="+"abc"[i%3:i%3+1], "role="+[]string{"db", "web", "web", "cache"}[i%4]).ok(t)
			}
			for i, m := range [][3]string{
				{"signed", "alerts", "disk 91% full on /var"}, {"ordered", "config", "max_connections = 512"},
				{"reliable", "deploy", "release 2.4.1 is staged"}, {"ordered", "locks", "node4 holds the migration lock"},
				{"signed", "cache", "invalidate /products/*"},
			} {
				c.ctl(c.Names[1+i], "broadcast", "--guarantee", m[0], "--topic", m[1], m[2]).ok(t)
			}
			b := openDashboard(t, c, "node0")
			b.awaitCount("#overlay .member", size)
			b.awaitCount("#overlay .member.replica", 4)
			b.awaitCount("#overlay .member.primary", 1)
			b.awaitCount("#overlay .ring", 2*size)
			if overlay == "expander" {
				b.awaitCount("#overlay .tree", size-1)
			} else {
				b.await(`document.querySelectorAll("#overlay .group").length >= %d`, size/4)
			}
			evaluate[bool](b, `document.querySelector('[data-source="node9"] circle').dispatchEvent(new Event("click", {bubbles: true}))`)
			b.awaitText("#members .chosen", "node9")
			eventually(t, func() error {
				drawn := evaluate[int](b, `document.querySelectorAll("#overlay .route").length`)
				r, err := c.client("node0").Routes(t.Context(), "node9")
				check(t, err)
				return expect(!r.Flooding && drawn == len(r.Routes) && drawn >= size-1, "%d routes are drawn of %+v", drawn, r)
			})
			b.do(chromedp.SendKeys(chromedp.CSS("#message"), "roll out 2.4.1"), chromedp.SendKeys(chromedp.CSS("#topic"), "deploy"),
				chromedp.SendKeys(chromedp.CSS("#guarantee"), "ordered"), chromedp.Click(chromedp.CSS("#send")))
			b.awaitText("#outcome", "committed at position 3")
			b.awaitCount("#deliveries .badge", 6)
			c.awaitTexts([]string{"node13"}, "roll out 2.4.1")
			b.photograph(overlay)

			c.manage("stop", "node13", "--kill")
			b.awaitText("#member-summary", "1 down")
			b.awaitCount("#overlay .member", size-1)
		})
	}
}

func TestDashboardShowsHostileTextAsText(t *testing.T) {
	c := up(t, "--nodes", "5", "--misbehave", "node4=equivocate")
	c.manage("stop", "node4")
	settings, err := config.Load(c.Home("node4"), nil)
	check(t, err)
	settings.Name, settings.Tags = hostile, map[string]string{"<script>": hostile, "__proto__": "x"}
	check(t, os.WriteFile(settings.Path(config.FileName), settings.Encode(), 0o600))
	c.manage("start", "node4")
	c.ctl("node1", "broadcast", "--topic", hostile, "payload "+hostile).ok(t)
	c.ctl("node1", "broadcast", "--file", writeFile(t, []byte{0xff, 0xfe})).ok(t)
	lies := 0
	eventually(t, func() error {
		lies++
		c.ctl("node4", "broadcast", fmt.Sprintf("lie %d of many", lies))
		return expect(len(decode[[]node.Evidence](t, c.ctl("node0", "evidence", "--json").ok(t))) > 0, "no evidence")
	})

	b := openDashboard(t, c, "node0")
	for _, place := range []string{"#members", "#members .tag", "#source", "#overlay", "#evidence", "#deliveries"} {
		b.awaitText(place, hostile)
	}
	b.awaitText("#deliveries", "payload "+hostile)
	b.awaitText("#deliveries", "2 B: peerctl fetch")
	b.do(chromedp.SendKeys(chromedp.CSS("#message"), "typed "+hostile), chromedp.Click(chromedp.CSS("#send")))
	c.awaitTexts([]string{"node2"}, "typed "+hostile)
	b.awaitText("#deliveries", "typed "+hostile)
	b.await(`!window.pwned && !document.getElementById("injected") && document.scripts.length === 1 && location.hash === ""`)
	b.await(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin + "/"))`)
	b.await(`(() => { try { document.createElement("p").innerHTML = "x" } catch { return true } })()`) // the policy is in force
	b.photograph("hostile")

	b.do(chromedp.Reload())
	b.awaitText("#self", "node0")
	c.manage("stop", "node0")
	b.awaitText("#problems", "no peerd is running")
	c.manage("start", "node0")
	b.awaitText("#health", "ready")
	b.do(chromedp.Evaluate[chromedp.Void]("sessionStorage.clear()"), chromedp.Navigate("about:blank"), chromedp.Navigate(b.link))
	b.awaitText("#problems", "this link has been used")
}

import com.sun.jdi.*;
import com.sun.jdi.connect.*;
import com.sun.jdi.event.*;
import java.util.Map;

/** Starts Rewritten under a debugger, and stops it once at the line that it is given. */
public class Debugger {
    public static void main(String[] arguments) throws Exception {
        ListeningConnector connector = Bootstrap.virtualMachineManager().listeningConnectors().stream()
            .filter(it -> it.name().endsWith("SocketListen")).findFirst().get();
        Map<String, Connector.Argument> settings = connector.defaultArguments();
        settings.get("localAddress").setValue("127.0.0.1");
        String address = connector.startListening(settings);
        String jdwp = "-agentlib:jdwp=transport=dt_socket,address=127.0.0.1" + address.substring(address.lastIndexOf(':'));
        String java = System.getProperty("java.home") + "/bin/java", classes = System.getProperty("java.class.path");
        Process program = new ProcessBuilder(java, jdwp, "-cp", classes, "Rewritten", "hangInMethod").inheritIO().start();
        VirtualMachine vm = connector.accept(settings);
        var loading = vm.eventRequestManager().createClassPrepareRequest();
        loading.addClassFilter("Rewritten$Box");
        loading.enable();
        while (true) {
            EventSet events = vm.eventQueue().remove();
            for (Event event : events) {
                if (event instanceof ClassPrepareEvent loaded) {
                    Location line = loaded.referenceType().locationsOfLine(Integer.parseInt(arguments[0])).get(0);
                    vm.eventRequestManager().createBreakpointRequest(line).enable();
                } else if (event instanceof BreakpointEvent stop) {
                    StackFrame frame = stop.thread().frame(0);
                    System.out.println("stopped with kind " + frame.getValue(frame.visibleVariableByName("kind")));
                    stop.request().disable();
                } else if (event instanceof VMDisconnectEvent) {
                    System.exit(program.waitFor());
                }
            }
            events.resume();
        }
    }
}

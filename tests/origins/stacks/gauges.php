<?php
// River gauges in a box, by PHP's own SOAP server. /literal is document/literal and /encoded is
// rpc/encoded. In /shared, gauges of one basin share an object, which PHP writes as references.

const LITERAL_WSDL = <<<'XML'
<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/"
    xmlns:x="http://www.w3.org/2001/XMLSchema" xmlns:g="urn:gauges" targetNamespace="urn:gauges">
  <types><x:schema targetNamespace="urn:gauges">
    <x:element name="inBox"><x:complexType><x:sequence>
      <x:element name="arg0" type="x:double"/><x:element name="arg1" type="x:double"/>
      <x:element name="arg2" type="x:double"/><x:element name="arg3" type="x:double"/>
    </x:sequence></x:complexType></x:element>
    <x:element name="inBoxResponse"><x:complexType><x:sequence>
      <x:element name="gauge" minOccurs="0" maxOccurs="unbounded"><x:complexType><x:sequence>
        <x:element name="number" type="x:int"/><x:element name="y" type="x:double"/>
        <x:element name="x" type="x:double"/><x:element name="river" type="x:string"/>
      </x:sequence></x:complexType></x:element>
    </x:sequence></x:complexType></x:element>
  </x:schema></types>
  <message name="In"><part name="p" element="g:inBox"/></message>
  <message name="Out"><part name="p" element="g:inBoxResponse"/></message>
  <portType name="Gauges"><operation name="inBox"><input message="g:In"/><output message="g:Out"/></operation></portType>
  <binding name="Soap" type="g:Gauges"><soap:binding style="document" transport="http://schemas.xmlsoap.org/soap/http"/>
    <operation name="inBox"><soap:operation soapAction=""/>
      <input><soap:body use="literal"/></input><output><soap:body use="literal"/></output></operation></binding>
  <service name="Gauges"><port name="Soap" binding="g:Soap"><soap:address location="http://localhost/literal"/></port></service>
</definitions>
XML;

class Encoded
{
    public function __construct(private bool $sharesBasins = false)
    {
    }

    public function inBox(float $south, float $west, float $north, float $east): array
    {
        $basins = [(object) ['sea' => 'North'], (object) ['sea' => 'Black'], (object) ['sea' => 'Adriatic']];
        $found = [];
        foreach (range(1, 1500) as $number) {
            $y = (450000 + $number * 7919 % 20000) / 1e4;
            $x = (50000 + $number * 10477 % 30000) / 1e4;
            if ($south <= $y && $y <= $north && $west <= $x && $x <= $east) {
                $basin = $this->sharesBasins ? ['basin' => $basins[$number % 3]] : [];
                $found[] = (object) (['number' => $number, 'y' => $y, 'x' => $x, 'river' => "Isère & $number"] + $basin);
            }
        }
        return $found;
    }
}

class Literal
{
    public function inBox(object $box): array
    {
        return ['gauge' => (new Encoded())->inBox($box->arg0, $box->arg1, $box->arg2, $box->arg3)];
    }
}

$path = parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH);
$wsdl = $path === '/literal' ? 'data:text/xml;base64,' . base64_encode(LITERAL_WSDL) : null;
$server = new SoapServer($wsdl, ['uri' => 'urn:gauges', 'cache_wsdl' => WSDL_CACHE_NONE]);
$server->setObject($wsdl ? new Literal() : new Encoded($path === '/shared'));
$server->handle();
